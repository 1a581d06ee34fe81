"""Tables, result folders and checkpoints on disk."""
