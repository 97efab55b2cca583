"""What follows a run without being part of it: its trace, metrics, link clock and checkpoints."""
