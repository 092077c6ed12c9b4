"""What can be learnt from a solution: intervals, diagnostics and predictions."""
