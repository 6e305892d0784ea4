"""From fields, a potential and Yukawa terms to every mass in the loop."""
