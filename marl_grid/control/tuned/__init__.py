"""`rule-tuned`: a readable rule whose few numbers are fitted on the train split."""
