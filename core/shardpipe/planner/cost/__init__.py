"""The cost model, and the objective that ranks layouts."""
