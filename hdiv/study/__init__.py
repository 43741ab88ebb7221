"""Study files, their specifications, their outputs and their history. Nothing here needs Prefect."""
