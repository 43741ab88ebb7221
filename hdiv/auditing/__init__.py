"""`hdiv.audit`: a simulation whose design is the user's own data. docs/audit.md describes it.

`subject` holds the data, and shuffles them for placebos. `truth` rebuilds them, with `errors`, `first_stage` and
`faint`. `trials` fits each method to each sample, `findings` scores the intervals, and `audit` and `plot` show them.
"""
