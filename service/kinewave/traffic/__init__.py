"""What is read off any speed field, estimated or forecast: queues, delay and trips."""
