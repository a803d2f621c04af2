"""From a scenario's file to a plan. All that is wrong with it is found here, before anything starts."""
