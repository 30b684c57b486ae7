"""What every floor shares: errors, random streams, intervals, the problem and its calls."""
