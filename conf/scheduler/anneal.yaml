name: anneal
