"""The public calls: runs and studies."""
