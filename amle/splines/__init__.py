"""States as B-splines, and the inner problem over them."""
