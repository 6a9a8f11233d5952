"""`decompose`, in memory and out of core, and the `Fit` that it returns."""
