"""Corrections to Lightning's record of a run that was stopped early."""

from typing import Any


def resume_within_epoch(checkpoint: dict[str, Any], accumulated: int) -> None:
    """Edit a loaded `checkpoint` so that the run goes on to take every step of an unbroken one.

    Lightning counts an epoch that `max_time` or `max_steps` cut short as finished, and would skip
    the rest of it. It would also charge the time already used to the new run's `max_time`.
    """
    checkpoint.get("callbacks", {}).pop("Timer", None)
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if loop is None or (batches := loop["epoch_loop.batch_progress"])["is_last_batch"]:
        return
    for epochs in loop["epoch_progress"].values():
        epochs["processed"] = epochs["completed"]
    # Gradients that had not yet made a step were not saved.
    lost = batches["current"]["completed"] % accumulated
    for counts in (batches["current"], batches["total"]):
        for stage in counts:
            counts[stage] -= lost
