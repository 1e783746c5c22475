"""The mathematics: model, problem, objective, normal equations and the loop."""
