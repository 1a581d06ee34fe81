"""What a run leaves behind: its record and tables, and the files that hold them."""
