"""What the nodes do in an iteration."""
