"""Training several seeds, side by side or in turn, and comparing algorithms by them."""
