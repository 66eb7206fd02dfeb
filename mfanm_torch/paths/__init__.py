"""From channels to paths: start -> view -> fit -> search -> result."""
