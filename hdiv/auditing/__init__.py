"""`hdiv.audit`: a simulation whose design is the user's own data. docs/audit.md describes it.

`subject` holds the data. `truth` rebuilds them, with `errors`, `first_stage` and `controls`, and `placebo` shuffles
them. `trials` fits each method to each sample, and `audit` and `report` say what came of it.
"""
