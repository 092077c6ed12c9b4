"""One file a method, each from a Problem to a Solution."""
