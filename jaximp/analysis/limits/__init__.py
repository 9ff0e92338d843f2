"""How far each parameter can go before the present regime is lost."""
