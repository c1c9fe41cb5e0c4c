"""An analysis: the couplings are made to agree, and nothing is optimised."""
