"""An ordinary OpenAI client, which knows nothing of Pinion. It reads OPENAI_BASE_URL and OPENAI_API_KEY."""

import argparse
from collections import Counter

from openai import OpenAI, OpenAIError


def ask(client: OpenAI, user: str) -> str:
    try:
        stream = client.chat.completions.create(
            model="small-1", messages=[{"role": "user", "content": "Where is my order?"}], user=user, stream=True
        )
        return "".join(chunk.choices[0].delta.content or "" for chunk in stream)
    except OpenAIError as error:
        return f"Failed: {error}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1, help="how many users ask a question")
    users = parser.parse_args().users
    try:
        client = OpenAI(max_retries=0)
    except OpenAIError as error:
        raise SystemExit(str(error)) from None
    for answer, count in Counter(ask(client, f"user-{number}") for number in range(users)).most_common():
        print(f"{count:>5}  {answer}")


if __name__ == "__main__":
    main()
