"""Figures. Only rank 0 imports these, and they need no display."""
