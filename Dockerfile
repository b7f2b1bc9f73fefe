FROM python:3.11-slim

COPY . /src
RUN pip install --no-cache-dir /src \
    && useradd --uid 10001 --create-home costtracker \
    && install -d -o costtracker -m 700 /data

USER 10001
# It holds the generated secret key, and without DATABASE_URL the embedded database.
ENV COSTTRACKER_DATA_DIR=/data
VOLUME /data
WORKDIR /home/costtracker
EXPOSE 8000
ENTRYPOINT ["costtracker"]
CMD ["serve", "--host", "0.0.0.0"]
