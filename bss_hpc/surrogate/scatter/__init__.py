"""The model of an output that is random at given inputs: its median, its size and its law."""
