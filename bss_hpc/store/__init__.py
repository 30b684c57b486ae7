"""The run folder: the checkpoint, the journal of calls, and the lock."""
