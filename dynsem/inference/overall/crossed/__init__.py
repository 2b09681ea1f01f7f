"""The test beside a time level, whose shared occasions are crossed with the subjects.

The data fall into two independent parts. The estimates of the occasions' and the subjects' effects test those two
levels: `levels.py`, `scores.py`, `sums.py` and `moments.py`. The residuals test the levels below: `time_effects.py` and
`deflation.py`. `family.py` joins them.
"""
