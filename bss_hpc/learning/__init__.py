"""The learner behind the surrogate methods: its design, its criteria and its checks."""
