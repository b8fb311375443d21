"""A linear flow, projected on a few vectors and integrated exactly in time."""
