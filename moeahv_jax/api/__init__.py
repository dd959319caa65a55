"""The functions that users call to run: they join the runner to results and files."""
