"""The frozen records that pass between the layers: schedules, cells, plans, and the sums that batches return."""
