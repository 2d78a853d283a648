"""Four workers each build and sum a table of several megabytes."""

import multiprocessing


def work(seed):
    table = {key: str(key * seed) for key in range(30_000)}
    return sum(len(value) for value in table.values())


if __name__ == "__main__":
    with multiprocessing.Pool(4) as pool:
        print(pool.map(work, range(1, 9)))
