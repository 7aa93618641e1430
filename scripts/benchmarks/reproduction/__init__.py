"""Reruns the papers' experiments. Each file in `tables` lists some runs, and the rows to show."""
