import cat_gym


def test_graded_answers_are_shown_as_a_score():
    task = cat_gym.registered_task("Graded")
    env, tops = cat_gym.CATEnv(task=task, render_mode="ansi"), task.bank.top_scores
    env.reset(options={"responses": [2, 0, *tops[2:]]})
    env.step(0)
    env.step(1)
    assert env.render().startswith(f"2 items, a score of 2 out of {tops[0] + tops[1]};")
