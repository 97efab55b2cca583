"""The edges that each iteration samples."""
