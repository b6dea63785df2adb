import pytest

from cat_gym import load_responses

NAMES = {
    "cp1251": ["Иванов Пётр;Смирнова Анна;Кузнецов Олег", "Вопрос1;Вопрос2", "кошка;собака", "ФИО;ЗАДАНИЕ"],
    "koi8_r": ["Иванов Пётр;Смирнова Анна", "кошка;собака;дом;мама"],
    "cp866": ["Иванов Пётр;Смирнова Анна"],
    "gbk": ["张伟;王芳;李娜;刘洋;陈静", "第1题;第2题;学号", "题目1;题目2", "苹果;小狗;妈妈;汽车;喝水"],
    "big5": ["張偉;王芳;李娜;劉洋;陳靜", "第1題;第2題;學號", "蘋果;小狗;媽媽;汽車;喝水"],
    "cp932": ["佐藤;鈴木;高橋;田中", "問1;問2;受験者", "いぬ;ねこ;りんご;ママ", "問題1;問題2"],
    "euc_jp": ["いぬ;ねこ;りんご;ママ"],
    "cp949": ["김민준;이서연;박지훈;최수아"],
    "cp1253": ["Γιώργος;Μαρία;Νίκος"],
    "cp1250": ["Łódź;Wałęsa;Michał", "Dvořák;Černý;Šťastný"],
    "cp1252": [
        "Zoë",
        "Größe;Müller;Übung;süß",
        "élève;créée;à;où;Noël",
        "São João;Conceição;ação;Nº1",
        "Åsa;Søren;Þórður;Hämäläinen;ääni;jää",
        "¿Qué?;¡Sí!;niño;1ª;“é”;€;½;«É»",
        "É;À;Ö;Ü",
        "£5;m³;20°C;±½;5×¾;———",
    ],
}


@pytest.mark.parametrize(("page", "names"), [(page, names) for page in NAMES for names in NAMES[page]])
def test_a_code_page_is_detected_and_named(tmp_path, page, names):
    rows = "".join(f"{name},1,0\r\n" for name in names.split(";"))
    (tmp_path / "answers.csv").write_bytes(f"id,a,b\r\n{rows}".encode(page))
    with pytest.warns(UserWarning, match="not Unicode, so it was read as .*--encoding"):
        assert list(load_responses(tmp_path / "answers.csv").ids) == names.split(";")
