"""The best plan over a finite horizon, by exact gradients through its impulses."""
