"""When things happen: times, doses and events, checked and laid out as tables."""
