"""The test beside a time level, whose shared occasions are crossed with the subjects.

The data fall into two independent parts. The estimates of the occasions' and the subjects' effects test those two
levels: `scores.py`, `levels.py` and `moments.py`. The residuals test the levels below: `time_effects.py` and
`deflation.py`.
"""
