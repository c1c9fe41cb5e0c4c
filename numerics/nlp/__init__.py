"""The nonlinear programme and its messages: what the master and the workers both use."""
