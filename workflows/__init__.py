"""The shop's workflows: each reads as its business process."""
