# Give your own endpoint and model with --api-base and --primary-model, and a key in OPENAI_API_KEY.
max_iterations: 200
diff_based_evolution: false

llm:
  api_base: http://127.0.0.1:8000/v1
  api_key: ${OPENAI_API_KEY}
  primary_model: your-model

prompt:
  system_message: |
    You improve a heuristic for online bin covering. Items of sizes 1 to 10 arrive one at a time, and
    each goes for good into one of at most four open bins. A bin is covered, and leaves, once it holds
    10 or more. The aim is to cover as many bins as possible, so overshoot is waste.
    priority(item, gaps) returns a score for each gap, and the item goes where the score is highest.
    gaps has what each open bin still needs, fullest first, and last 10 for a new bin, if one is
    allowed. Use only NumPy, keep no state, and never return NaN.

evaluator:
  timeout: 150 # above the evaluator's own limit
  cascade_evaluation: false
  parallel_evaluations: 2
