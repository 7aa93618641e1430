"""Pretrained speech networks in the files of `transformers`, from the hub or from a folder."""
