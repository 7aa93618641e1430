"""Topologies, lexicons, language models, and their compilation into graphs."""
