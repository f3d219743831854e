"""What a fit lacks: the evidence for each further column, curve and pair, without refitting."""
