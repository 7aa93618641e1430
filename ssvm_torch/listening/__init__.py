"""Audio as it goes by: where the speech is, where to cut it, and how the pieces' words join."""
