"""What runs inside activities: steps, undos and the checkpoint bridge."""
