"""Saving a run, and resuming it from a file of this or an earlier release."""
