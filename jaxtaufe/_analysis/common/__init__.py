"""What the results and the plots of several entry points share."""
