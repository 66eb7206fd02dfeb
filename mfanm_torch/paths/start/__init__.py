"""Starting points for the search: from moments, and from free gains to delays."""
