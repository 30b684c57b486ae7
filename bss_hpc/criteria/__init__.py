"""Where to evaluate next: stepwise uncertainty reduction (SUR) and its rivals."""
