"""The amle command."""
