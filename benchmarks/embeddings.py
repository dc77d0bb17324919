"""Real wide rows: what the sentence model all-MiniLM-L6-v2 makes of Python's language reference.

The text comes with Python. The model is downloaded from Hugging Face in its ONNX form, which
needs no PyTorch. Its rows are float32 and nearly flat, and some of their columns are nearly dead.
"""

import re
from pydoc_data.topics import topics

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
TOKENS = 10_000  # on all of them, the baseline takes many minutes


def sentences() -> list[str]:
    """Each distinct sentence of 5 to 60 words."""
    pieces = (x.split() for text in topics.values() for x in re.split(r"\.\s|\n\n", text))
    return sorted({" ".join(words) for words in pieces if 5 <= len(words) <= 60})


def sentence_model_rows() -> dict[str, np.ndarray]:
    """Each sentence's mean state in the last layer, at a length of 1, and some tokens' states."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    network, states = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx")), []
    for text in tokenizer.encode_batch(sentences()):
        given = {
            "input_ids": [text.ids],
            "attention_mask": [text.attention_mask],
            "token_type_ids": [text.type_ids],
        }
        states.append(network.run(["last_hidden_state"], given)[0][0])
    means = np.array([x.mean(0) for x in states])
    return {
        "Sentences": means / np.linalg.norm(means, axis=1, keepdims=True),
        "Tokens": np.random.default_rng(0).choice(np.concatenate(states), TOKENS, replace=False),
    }
