"""From the store to labelled datasets, with their doubts."""
