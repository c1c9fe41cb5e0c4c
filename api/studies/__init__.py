"""Studies: many cases of one problem, chosen here and solved by a `Call`."""
