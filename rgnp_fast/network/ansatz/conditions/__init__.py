"""B and D of u = B + D N, which meet the conditions whatever the network N gives."""
