"""What users call around derivatives: error bars, the bill, ``compare`` and optimisers."""
