"""What an aligner does besides searching: boundaries, confidences, gaps, guesses and pictures."""
