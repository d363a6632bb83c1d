"""The learnt part of the forecast, which knows what traffic usually does next."""
